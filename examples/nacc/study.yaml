# Which features does a model of the Mini-Mental State Examination rely on?
name: NACC cognition
outcome: {name: NACCMMSE, min: 0, max: 30}
model: {path: model.joblib, trusted: true}

# prepare.py takes any other value, such as -4, 9, 88 or 888, for one of NACC's codes for a gap.
features:
  SEX:      {values: [1, 2], label: Sex}
  RACE:     {values: [1, 2, 3, 4, 5, 50], label: Race}
  NACCAGE:  {min: 18, max: 120, label: Age at the visit}
  WEIGHT:   {min: 50, max: 400, label: Weight}  # pounds
  HEIGHT:   {min: 36, max: 87.9, label: Height}  # inches
  NACCLIVS: {values: [1, 2, 3, 4, 5], label: Living situation}
  ALCOHOL:  {values: [0, 1, 2], label: Alcohol abuse}
  TOBAC100: {values: [0, 1], label: Smoked over 100 cigarettes}
  CDRLANG:  {min: 0, max: 3, label: Language}  # in the Clinical Dementia Rating

# The sites are random parts of one population, so none is reweighted.
sites:
  complete: {role: complete, path: data/complete.csv, align_on: []}
  site1:    {role: partial, path: data/site1.csv, align_on: [], missing: [WEIGHT, HEIGHT, NACCLIVS]}
  site2:    {role: partial, path: data/site2.csv, align_on: [], missing: [ALCOHOL, TOBAC100, CDRLANG]}
  site3:    {role: partial, path: data/site3.csv, align_on: [], missing: [SEX, RACE, NACCAGE]}
  target:   {role: target, path: data/target.csv}
