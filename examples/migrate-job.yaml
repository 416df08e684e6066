# Copies the SQLite store on the chart's volume to PostgreSQL. Stop the operator first, and put in your image and Secret.
apiVersion: batch/v1
kind: Job
metadata:
  name: hookyard-migrate
spec:
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: migrate
          image: hookyard:0.2.0
          args: [migrate, --from=/data/hookyard.db]
          env:
            - name: HOOKYARD_MIGRATE_TO
              valueFrom:
                secretKeyRef: {name: hookyard-db-app, key: uri}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: hookyard}}
