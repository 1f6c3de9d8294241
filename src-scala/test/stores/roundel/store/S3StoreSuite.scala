package roundel.store

import java.net.{HttpURLConnection, URI}
import java.nio.file.Files

/** Through S3A, on moto's server, which listens on a free port of 127.0.0.1. */
class S3StoreSuite extends StoreTests {
  private lazy val serverLog = newFolder().resolve("moto.log")

  private lazy val server =
    new ProcessBuilder(sys.props("moto.python"), "-m", "moto.server", "-H", "127.0.0.1", "-p", "0")
      .redirectErrorStream(true).redirectOutput(serverLog.toFile).start()

  override protected val base: String = "s3a://bucket/tests"

  override protected def beforeAll(): Unit = {
    assert(server.isAlive)
    super.beforeAll()
    val endpoint =
      eventually("""http://127\.0\.0\.1:\d+""".r.findFirstIn(Files.readString(serverLog)).get)

    val request =
      URI.create(s"$endpoint/bucket").toURL.openConnection.asInstanceOf[HttpURLConnection]
    request.setRequestMethod("PUT")
    assert(request.getResponseCode == 200)

    // With the region and the keys given, the SDK looks nothing up elsewhere.
    Map(
      "endpoint" -> endpoint,
      "endpoint.region" -> "us-east-1",
      "path.style.access" -> "true",
      "connection.ssl.enabled" -> "false",
      "aws.credentials.provider" -> "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
      "access.key" -> "testing",
      "secret.key" -> "testing",
      "buffer.dir" -> newFolder().toString).foreach { case (name, value) =>
      spark.sparkContext.hadoopConfiguration.set(s"fs.s3a.$name", value)
    }
  }

  override protected def afterAll(): Unit =
    try super.afterAll()
    finally server.destroyForcibly().waitFor()

  override protected def withUnusableStore(body: String => Unit): Unit =
    body("s3a://no-such-bucket/store")
}
