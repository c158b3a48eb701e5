from dopgpu.cli import run

run()
