name: sample
scenarios: [sample.yaml]
engine: virtual
