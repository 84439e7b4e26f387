<Server port="-1">
  <Service name="Catalina">
    <!-- The port opens only once the application has started. -->
    <Connector address="${host}" port="${port}" bindOnInit="false"/>
    <Engine name="Catalina" defaultHost="localhost">
      <Host name="localhost" autoDeploy="false" deployOnStartup="false">
        <Context path="" docBase="${app}">
          <JarScanner scanClassPath="false"/>
        </Context>
      </Host>
    </Engine>
  </Service>
</Server>
