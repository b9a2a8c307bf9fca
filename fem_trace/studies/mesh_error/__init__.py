"""The options ``mesh_error=True`` and ``adapt=True``, which give results for the PDE itself.

An analysis is repeated on levels, which are ever richer spaces on one mesh, and the differences
between levels give its limit and an error bound. Start with run.py, which calls everything else.

- quantities.py and fields.py repeat each analysis on a level, and build its final result.
- accurate_traces.py chooses how a single trace is computed on the levels.
- sequence.py adds the levels, and limit.py finds the limit of their values.
- domain.py carries the operator to a level, and follows the true geometry of a .geo file.
- adaptivity.py chooses between a higher degree and a finer mesh.
- marking.py chooses the cells to refine, by the error indicators of indicators.py.
- jumps.py and spectral_reach.py find two faults that the differences between levels cannot show.
- faceting.py warns of straight cells that trace a curve, and result.py holds a trace's result.
"""
