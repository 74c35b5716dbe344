"""Array kernels and their set-up. They know nothing of models, files, config or plots."""
