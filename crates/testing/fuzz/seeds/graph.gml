# A comment
graph [ directed 1
  node [ id 0 label "A &amp; B" graphics [ x 1.0 ] Latitude -1.5 ]
  node [ id 1 ]
  edge [ source 0 target 1 latency "10 ms" ]
]
