channels:
  - conda-forge
  - nodefaults
dependencies:
  - python >=3.11
  - pip
  - pip:
      # The root of this repository. In a copy of this file, give its path or git+URL instead.
      - ../../..
