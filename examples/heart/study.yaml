# Heart disease at four hospitals. The files are read exactly as published.
name: heart
outcome: {name: disease, values: [0, 1]}
model: {path: model.joblib, trusted: true}  # prepare.py trains it
population: all  # the answer is about the patients of all four hospitals
gaps: use        # patients with gaps count too
trained_on: [cleveland]

features:
  age: {min: 18, max: 110, label: Age}
  sex: {values: [0, 1], label: Sex}
  cp: {values: [1, 2, 3, 4], label: Type of chest pain}
  trestbps: {min: 50, max: 260, label: Blood pressure at rest}  # mm Hg
  chol: {min: 50, max: 800, label: Cholesterol}  # mg/dl
  fbs: {values: [0, 1], label: High fasting blood sugar}  # over 120 mg/dl
  restecg: {values: [0, 1, 2], label: ECG at rest}
  thalach: {min: 40, max: 230, label: Highest heart rate}
  exang: {values: [0, 1], label: Angina on exercise}
  oldpeak: {min: -5, max: 10, label: ST depression on exercise}
  slope: {values: [1, 2, 3], label: Slope of the ST segment}
  ca: {min: 0, max: 3, label: Vessels seen by fluoroscopy}
  thal: {values: [3, 6, 7], label: Thallium scan}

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
