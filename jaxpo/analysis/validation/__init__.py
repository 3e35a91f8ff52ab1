"""Whether a result holds on scenarios that it has not seen."""

from jaxpo.analysis.validation.cross_validation import CrossValidation, cross_validate
from jaxpo.analysis.validation.outlook import Validation, validate

__all__ = ["CrossValidation", "Validation", "cross_validate", "validate"]
