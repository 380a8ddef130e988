"""CGMES, PSS/E, UCTE and XIIDM, through pypowsybl."""
