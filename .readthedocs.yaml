version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.11"

# The tutorials run during the build, and download PhysioNet's recordings.
python:
  install:
    - method: pip
      path: .
      extra_requirements: [decoding, flower, docs]

sphinx:
  configuration: docs/conf.py
  fail_on_warning: true
