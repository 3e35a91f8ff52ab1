"""Whether a result holds on scenarios that it has not seen."""

from jaxpo.analysis.validation.cross_validation import CrossValidation, cross_validate

__all__ = ["CrossValidation", "cross_validate"]
