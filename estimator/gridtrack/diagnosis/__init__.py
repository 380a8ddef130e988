"""One contest among the explanations of a misfit: bad meters, wrong switches, a moved grid."""
