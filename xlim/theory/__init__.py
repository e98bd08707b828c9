"""The halo model, star formation and line emission, which both mocks and fits may use."""
