"""The compiled event loop. It is optional: if it cannot be built, the package installs without."""

import warnings

from setuptools import Extension, setup

LOOP = Extension("convexflow.numerics.separable.loop", ["convexflow/numerics/separable/loop.pyx"])


def extensions():
    try:
        from Cython.Build import cythonize

        (loop,) = cythonize([LOOP], build_dir="build", quiet=True)
    except Exception as error:
        warnings.warn(f"The compiled loop is left out: {error!r}", stacklevel=1)
        return []
    # With this, setuptools goes on where the C compiler is missing or fails.
    loop.optional = True
    return [loop]


setup(ext_modules=extensions())
