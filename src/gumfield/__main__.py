from gumfield.cli import main

main()
