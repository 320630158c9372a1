apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: node
spec:
  serviceName: meander
  replicas: 3
  # Nodes need not wait for each other.
  podManagementPolicy: Parallel
  # Time for a restarted daemon to catch up before the next one stops.
  minReadySeconds: 60
  selector:
    matchLabels: {app: meander, role: node}
  template:
    metadata:
      labels: {app: meander, role: node}
    spec:
      # Their variables would be named like Meander's own.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: meander, role: node}
      containers:
        - name: meander
          image: meander
          args: [node, "--listen=0.0.0.0:7401", "--advertise=$(POD).meander.meander.svc:7401", "--name=$(POD)", "--zone=$(MACHINE)"]
          envFrom:
            - configMapRef: {name: meander}
            - secretRef: {name: meander-tokens}
          env:
            - {name: MEANDER_POSTGRES, value: "0.0.0.0:7432"}
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: MACHINE
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          ports:
            - {name: grpc, containerPort: 7401}
            - {name: postgres, containerPort: 7432}
            - {name: http, containerPort: 7480}
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: HTTPS}
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests: {memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: meander-tls, defaultMode: 288}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: meander, role: node}
