"""Read a study file, run the study, and write its report."""
