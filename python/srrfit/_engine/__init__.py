"""Problems, running Fortran's tasks on them, and the record of a finished fit."""
