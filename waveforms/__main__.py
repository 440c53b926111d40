from waveforms.cli import main

main()
