"""From a misfit to its cause. Begin with `examiner`.

Old readings are excused first, if `movement` is cheaper than blaming meters. Then meters, switches
and equipment compete in one `contest`. Last, a `flood` of suspects is left to the learner.
"""
