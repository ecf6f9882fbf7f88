from ucran.cli.main import main

main()
