"""The steps of the paper's study that follow the optimum: PDF, target, match and marginal cost."""
