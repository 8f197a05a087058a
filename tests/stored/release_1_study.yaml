config: klein_gordon
set: {data.points: 41, data.t_train: 0.06, data.t_end: 0.09, trainer.max_steps: 1, data.estimate_error: false, model.epsilon: 0}
sweep: {data.background_modes: [11, 21]}
seconds: 1
