"""Game types and shared constraints, each reduced to one `Formulation`."""
