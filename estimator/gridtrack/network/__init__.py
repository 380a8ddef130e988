"""Buses, branches and switches; topology processing; power flow."""
