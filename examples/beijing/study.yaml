# Which measurements does a model of daily PM2.5 rely on, at eight stations whose PM2.5 is withheld?
name: Beijing air quality
outcome: {name: PM2.5, min: 0}       # µg/m³, as are the other pollutants
model: {path: model.joblib, trusted: true}

features:
  PM10: {min: 0}
  SO2:  {min: 0}
  NO2:  {min: 0}
  CO:   {min: 0}
  O3:   {min: 0}
  TEMP: {min: -40, max: 50, label: Temperature}  # °C
  PRES: {min: 950, max: 1080, label: Air pressure}  # hPa
  DEWP: {min: -50, max: 40, label: Dew point}  # °C
  RAIN: {min: 0, label: Rain}  # mm an hour
  WSPM: {min: 0, max: 40, label: Wind speed}  # m/s

sites:
  Dongsi:        {role: complete, path: data/Dongsi.csv}
  Changping:     {role: partial, path: data/Changping.csv, missing: [CO, O3]}
  Huairou:       {role: partial, path: data/Huairou.csv, missing: [SO2, NO2]}
  Shunyi:        {role: partial, path: data/Shunyi.csv, missing: [DEWP, PRES]}
  Aotizhongxin:  {role: target, path: data/Aotizhongxin.csv}
  Dingling:      {role: target, path: data/Dingling.csv}
  Guanyuan:      {role: target, path: data/Guanyuan.csv}
  Gucheng:       {role: target, path: data/Gucheng.csv}
  Nongzhanguan:  {role: target, path: data/Nongzhanguan.csv}
  Tiantan:       {role: target, path: data/Tiantan.csv}
  Wanliu:        {role: target, path: data/Wanliu.csv}
  Wanshouxigong: {role: target, path: data/Wanshouxigong.csv}

# The intervals are about these four years. Stations share each day's weather, so to speak of other days:
# cluster: date
