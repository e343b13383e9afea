type: assets_defs.DceeStudy

attributes:
  study: ../../../../pilot.yaml
  upstream:
    decisions: app_export
