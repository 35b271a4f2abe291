from cubature._cli.app import main

main()
