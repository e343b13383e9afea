# TRANSITIONAL
from dcee_pipeline.estimation.estimators.estimator import Estimator as Kind

__all__ = ["Kind"]
