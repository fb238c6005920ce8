"""The paper's two-dimensional example, where the support of the data is known."""
