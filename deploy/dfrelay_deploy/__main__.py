from dfrelay_deploy.cli import main

main()
