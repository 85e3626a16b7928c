# Heart disease at four hospitals. The files are read exactly as published.
name: heart
outcome: {name: disease, values: [0, 1]}
model: {path: model.joblib, trusted: true}  # prepare.py trains it
population: all  # the answer is about the patients of all four hospitals
gaps: use
trained_on: [cleveland]        # patients with gaps count too

features:
  age: {min: 18, max: 110}
  sex: {values: [0, 1]}
  cp: {values: [1, 2, 3, 4]}      # type of chest pain
  trestbps: {min: 50, max: 260}   # blood pressure at rest, mm Hg
  chol: {min: 50, max: 800}       # cholesterol, mg/dl
  fbs: {values: [0, 1]}           # fasting blood sugar over 120 mg/dl
  restecg: {values: [0, 1, 2]}    # ECG at rest
  thalach: {min: 40, max: 230}    # highest heart rate
  exang: {values: [0, 1]}         # angina on exercise
  oldpeak: {min: -5, max: 10}     # ST depression on exercise
  slope: {values: [1, 2, 3]}      # slope of the ST segment
  ca: {min: 0, max: 3}            # major vessels seen by fluoroscopy
  thal: {values: [3, 6, 7]}       # thallium scan

# A column that is over four fifths empty is missing. `max_stray` ignores its few values.
sites:
  cleveland:
    role: complete
    path: data/processed.cleveland.data
    <<: &as_published
      columns: [age, sex, cp, trestbps, chol, fbs, restecg, thalach, exang, oldpeak, slope, ca, thal, num]
      recode: {disease: num > 0}
      missing_codes: {chol: [0], trestbps: [0]}
  budapest:
    role: partial
    path: data/processed.hungarian.data
    <<: *as_published
    missing: [ca, thal]
    max_stray: 0.1
  switzerland:
    role: partial
    path: data/processed.switzerland.data
    <<: *as_published
    missing: [chol, ca]
    max_stray: 0.05
  long_beach:
    role: partial
    path: data/processed.va.data
    <<: *as_published
    missing: [ca, thal]
    max_stray: 0.2
