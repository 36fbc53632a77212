general: {stop_time: 2 min, seed: 3}
network:
  graph:
    type: gml
    inline: |
      graph [ node [ id 0 host_bandwidth_up "18 Mbit" host_bandwidth_down "1 Gbit" ]
        edge [ source 0 target 0 latency "50 ms" packet_loss 0.01 ] ]
hosts:
  1st.server:
    network_node_id: 0
    ip_addr: 100.0.0.1
    processes:
    - path: serve
      args: --port 80 'a b' "c\"" ../../../site # d
      environment: {A: b}
      expected_final_state: running
  client: &client
    network_node_id: 0
    bandwidth_down: 8000
    processes:
    - path: ./fetch
      args: [-s, 1st.server]
      start_time: 5
      shutdown_time: 6500000 us
      shutdown_signal: SIGINT
      expected_final_state: {signaled: 2}
  other: *client
