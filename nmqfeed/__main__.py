from nmqfeed.cli import main

main(prog_name="nmqfeed")
