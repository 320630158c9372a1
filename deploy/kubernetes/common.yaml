# Give the cluster a namespace of its own, make its two secrets, and name your image in the other two files:
#
#   meander certs secrets 'meander-nodes,meander-nodes.meander.svc,*.meander.meander.svc'
#   kubectl create namespace meander
#   kubectl -n meander create secret generic meander-tls --from-file=secrets/ca.crt \
#       --from-file=host.crt=secrets/meander-nodes.crt --from-file=host.key=secrets/meander-nodes.key
#   kubectl -n meander create secret generic meander-tokens --from-literal=MEANDER_TOKEN=$(openssl rand -hex 24)
#   kubectl -n meander apply -f deploy/kubernetes
#   kubectl -n meander exec node-0 -- meander status
apiVersion: v1
kind: ConfigMap
metadata:
  name: meander
data:
  MEANDER_CLUSTER: coordinator-0.meander.meander.svc:7400,coordinator-1.meander.meander.svc:7400,coordinator-2.meander.meander.svc:7400
  # A volume's top folder may have a lost+found in it.
  MEANDER_DATA: /data/meander
  MEANDER_HTTP: 0.0.0.0:7480
  MEANDER_LOG_FORMAT: json
  MEANDER_TLS_CA: /tls/ca.crt
  MEANDER_TLS_CERT: /tls/host.crt
  MEANDER_TLS_KEY: /tls/host.key
---
# Gives each daemon its name, which it needs before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: meander
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: meander}
---
# For clients: any node that is ready.
apiVersion: v1
kind: Service
metadata:
  name: meander-nodes
spec:
  selector: {app: meander, role: node}
  ports:
    - {name: grpc, port: 7401}
    - {name: postgres, port: 7432}
    - {name: http, port: 7480}
