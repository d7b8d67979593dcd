district: E07000148
census: 2011
flows: false
