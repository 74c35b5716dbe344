"""The paper's experiments, tables, figures and claims, as the workflow runs them."""
