# The demo with a short run of each model, which is enough to use every rule of its full build.
draws: 200
run_lists:
  joint:
    - model: harris-wilson
      constraints: both10
      intensity: total
      noise: high
      options: {keep_intensity: true}
  baselines:
    - {model: ellam, constraints: none, intensity: total, noise: high}
    - {model: gaskin, constraints: none, intensity: total, noise: high}
  comparison:
    - {model: overdispersed, constraints: both}
  quick:
    - {model: ipf, draws: 4}
  brief_open:
    - {model: overdispersed, constraints: open, draws: 40}
