"""Estimators for scikit-learn: linear models that are read off an inverse scale space path."""

try:
    import joblib  # noqa: F401
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "convexflow.estimators needs scikit-learn, which the extra 'sklearn' installs: "
        'pip install "convexflow[sklearn]"'
    ) from error

from convexflow.estimators.classifier import ScaleSpaceClassifier
from convexflow.estimators.regressor import ScaleSpaceRegressor

__all__ = ["ScaleSpaceClassifier", "ScaleSpaceRegressor"]
