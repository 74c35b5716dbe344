"""Pure array kernels. They know nothing of files, config or plots."""
