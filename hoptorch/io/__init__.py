"""Reading and writing files. Private, but for ``save`` and ``load``, which ``hoptorch`` exports."""
