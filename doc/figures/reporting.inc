The demo
--------

``python examples/benchmarks/demo_time.py``. ``roiselect demo`` fits 24 subjects of 29,398 voxels
and 120 regions, with displacements, and writes its folder and report. It takes 25 s when nothing
has been compiled yet, and 11 s after that.
