"""The process of the ``gumfield`` command. ``gumfield.cli.main`` is the command within any."""

import gc

from gumfield._support import interrupts


def main() -> None:
    interrupts.end_process_at_signals()
    # The imports make many objects and no garbage. Searching them took 0.3 s of a short command.
    gc.set_threshold(50_000)
    from gumfield import cli  # Only now, since Ctrl-C may come during the imports.

    try:
        cli.main()
    finally:
        gc.freeze()  # Nor need the exit search them.


if __name__ == "__main__":
    main()
