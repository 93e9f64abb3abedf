name: nightly
scenarios: [sample.yaml]
engine: virtual
