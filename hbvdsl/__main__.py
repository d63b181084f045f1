from hbvdsl.cli.main import main

main()
