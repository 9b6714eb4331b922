from coverindex.cli import main

main()
