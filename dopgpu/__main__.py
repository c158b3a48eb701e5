from dopgpu.cli import main

main()
