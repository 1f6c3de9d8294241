package roundel

import org.apache.spark.sql.SparkSessionExtensions

class OtherExtensions extends (SparkSessionExtensions => Unit) {
  override def apply(extensions: SparkSessionExtensions): Unit = ()
}

class RoundelPluginSuite extends SparkSuite(settings = Map(
      "spark.plugins" -> "roundel.RoundelPlugin",
      "spark.sql.extensions" -> "roundel.OtherExtensions")) {

  test("the plugin adds its extensions to the user's") {
    assert(spark.sparkContext.getConf.get("spark.sql.extensions") ==
      "roundel.OtherExtensions,roundel.RoundelExtensions")
  }

  test("every session plans the scoring operator, with no experimental strategy") {
    quickRegressor.fit(line(40)).transform(line(10)).createGlobalTempView("scored")
    val elsewhere = spark.newSession().table("global_temp.scored")
    assert(elsewhere.queryExecution.executedPlan.toString.contains("RoundelScore"))
    assert(elsewhere.collect().length == 10)
    assert(spark.experimental.extraStrategies.isEmpty)
  }

  test("a timeout takes Spark's units or bare seconds, and nothing else") {
    val setting = Settings.PeerTimeout
    def millis(text: String) = withSetting(setting.key, text)(setting.of(spark).toMillis)
    assert(Seq("250ms", "90", "2min").map(millis) == Seq(250L, 90000L, 120000L))
    Seq("soon", "0", "-1s").foreach(text => assertRefused(setting.key, text)(millis(text)))
  }
}
