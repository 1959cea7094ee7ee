from stillroom._cli import main

main()
