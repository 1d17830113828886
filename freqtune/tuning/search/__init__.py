"""The checked search over controller gains, shared by `tune` and the ELTF fallback."""
