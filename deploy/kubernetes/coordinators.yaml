apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: coordinator
spec:
  serviceName: meander
  replicas: 3
  # No coordinator is ready until all three have met.
  podManagementPolicy: Parallel
  # Time for a restarted daemon to catch up before the next one stops.
  minReadySeconds: 60
  selector:
    matchLabels: {app: meander, role: coordinator}
  template:
    metadata:
      labels: {app: meander, role: coordinator}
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
            matchLabels: {app: meander, role: coordinator}
      containers:
        - name: meander
          image: meander
          args: [coordinator, "--listen=0.0.0.0:7400", "--advertise=$(POD).meander.meander.svc:7400", "--peers=$(MEANDER_CLUSTER)"]
          envFrom:
            - configMapRef: {name: meander}
            - secretRef: {name: meander-tokens}
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: http, containerPort: 7480}
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: HTTPS}
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests: {memory: 256Mi}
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
          requests: {storage: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: meander, role: coordinator}
