district: E07000178
census: 2021
flows: false
base: 2011
modes: true
census_bands: false
scenarios:
  estate:
    origins: {E02005956: 4400}
