"""The primal-dual interior-point method. It runs on either back end.

``solver`` is its entry. ``run`` has the outline of one run, and each phase has a file:

1. ``first_point`` equilibrates the problem, and moves the start inside the bounds.
2. ``path`` takes Mehrotra's predictor-corrector steps on the equations of ``barrier``, with
   ``line_search`` if B is nonlinear.
3. ``polish`` takes active-set steps: at the end, and first from a warm start.
4. ``recovery`` plans another run after a failure: restoration, a ``homotopy`` or an
   ``elastic`` run.
"""
