"""The compiled modules. If they cannot be built, the package installs without them."""

import warnings

from setuptools import setup


def extensions():
    try:
        from Cython.Build import cythonize

        modules = cythonize("convexflow/**/*.pyx", build_dir="build", quiet=True)
    except Exception as error:
        warnings.warn(f"The compiled loop is left out: {error!r}", stacklevel=1)
        return []
    # With this, setuptools goes on where the C compiler is missing or fails.
    for module in modules:
        module.optional = True
    return modules


setup(ext_modules=extensions())
