# What does a model of diabetes rely on, among the adults of the United States in 2009 to 2012?
name: nhanes
outcome: {name: Diabetes, values: ["No", "Yes"]}
model: {path: model.joblib, trusted: true}  # prepare.py trains it
trained_on: [2011-12]
weight: WTMEC2YR  # how many people each examined person stands for; zero for those who were not examined
cluster: PSU      # the sampling unit, which prepare.py numbers across strata
population: all   # each survey counts by the sum of its weights
gaps: use
where: {Age: ">= 20"}

features:
  Age: {min: 20, max: 80}
  Gender: {values: [female, male]}
  Race1: {label: Ethnicity, values: [Black, Hispanic, Mexican, White, Other]}
  Poverty: {label: Family income over the poverty line, min: 0, max: 5}
  BMI: {label: Body mass index, min: 10, max: 100}
  BPSysAve: {label: Systolic blood pressure, min: 60, max: 260}
  DirectChol: {label: HDL cholesterol, min: 0, max: 6}  # mmol/l
  PhysActive: {label: Physically active, values: ["No", "Yes"]}
  Testosterone: {min: 0, max: 3000}  # ng/dl
  TVHrsDay: {label: Hours of television a day, values: [0_hrs, 0_to_1_hr, 1_hr, 2_hr, 3_hr, 4_hr, More_4_hr]}

sites:
  2011-12: {role: complete, path: people.csv, where: {SurveyYr: "2011_12"}}
  2009-10: {role: partial, path: people.csv, where: {SurveyYr: "2009_10"}, missing: [Testosterone, TVHrsDay]}
