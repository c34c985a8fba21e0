# What does it cost queue 1 if the server stays longer at queue 0?
# A flat list is one value of a list parameter; a list of lists has values to cross.
arrival_rates: [0.3, 0.2]
service_rates: [1, 1]
bernoulli: [[0, 0.5], [0.25, 0.5], [0.5, 0.5], [0.75, 0.5], [1, 0.5]]
switchover_times:
  - none
  - exponential(0.1), erlang(2, 0.1)
