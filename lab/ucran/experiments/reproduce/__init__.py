"""The figures and claims of Qin et al. (arXiv 2302.10558), measured again."""
