# How much does an orbit cut the loss? Every combination is a case: 7 x 4 of them.
arrival_rate: [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
service_rate: 1
retrial_rate: 1/3
primary_capacity: 4
orbit_capacity: [0, 2, 5, 10]
