# The International Stroke Trial: one pooled file, with countries as sites.
name: stroke-trial
outcome: {name: ID14, values: [0, 1]}       # death within 14 days
model: {path: model.joblib, trusted: true}  # prepare.py trains it on the UK, which is no site

# Only what was known at randomisation. The file's later columns would leak the outcome.
features:
  AGE: {min: 16, max: 110, label: Age}
  SEX: {values: [F, M], label: Sex}
  RSBP: {min: 60, max: 300, label: Systolic blood pressure}
  RDELAY: {min: 0, max: 48, label: Hours since the stroke}
  RCONSC: {values: [F, D, U], label: Consciousness}  # fully alert, drowsy, unconscious
  RATRIAL: {values: [N, Y], nullable: true, label: Atrial fibrillation}  # 984 patients lack it
  RVISINF: {values: [N, Y], label: Infarct visible on CT}
  STYPE: {values: [TACS, PACS, POCS, LACS, OTH], label: Stroke subtype}
  RDEF1: &deficit {values: [N, Y, C]}           # C is "can't assess", an answer and not a gap
  RDEF2: *deficit
  RDEF3: *deficit
  RDEF4: *deficit
  RDEF5: *deficit
  RDEF6: *deficit
groups:
  weakness: [RDEF1, RDEF2, RDEF3]               # face, arm, leg
  cortical signs: [RDEF4, RDEF5, RDEF6]         # speech, visual field, visuospatial

# The trial recorded everything everywhere. `max_stray: 1` withholds a block by ignoring its values.
sites:
  Argentina: {role: complete, path: data/IST.csv, where: {COUNTRY: ARGE}}
  Switzerland:
    role: partial
    path: data/IST.csv
    where: {COUNTRY: SWIT}
    missing: [RVISINF, STYPE]
    max_stray: 1
  Poland and Czechia:
    role: partial
    path: data/IST.csv
    where: {COUNTRY: [POLA, CZEC]}
    missing: [cortical signs]
    max_stray: 1
  Netherlands and Belgium:
    role: partial
    path: data/IST.csv
    where: {COUNTRY: [NETH, BELG]}
    missing: [RSBP, RATRIAL]
    max_stray: 1
  Italy: {role: target, path: data/IST.csv, where: {COUNTRY: ITAL}}
